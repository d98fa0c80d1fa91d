#!/bin/bash
# Run at each start: copy in any tutorial that is missing, and leave edited ones alone.
mkdir -p ~/work/tutorials
for notebook in /opt/sirf_hmc/examples/*.ipynb; do
  test -e ~/work/tutorials/"$(basename "$notebook")" || cp "$notebook" ~/work/tutorials/
done
