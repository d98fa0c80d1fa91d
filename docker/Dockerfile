# The official SIRF image, with sirf_hmc, its tutorials and its tests. See docs/docker.md.
ARG SIRF_TAG=3.10.0
FROM ghcr.io/synerbi/sirf:${SIRF_TAG}

SHELL ["/bin/bash", "-o", "pipefail", "-c"]

USER 0
# These start-up hooks download the SIRF exercises' data and start the MR server.
RUN rm -f /usr/local/bin/before-notebook.d/25clone-work.sh /usr/local/bin/before-notebook.d/35gadgetron.sh
COPY --chmod=755 docker/40tutorials.sh /usr/local/bin/before-notebook.d/

# hadolint ignore=DL3066
USER ${NB_UID}
# The CPU build of PyTorch is a fraction of the size of the default one.
RUN pip install --no-cache-dir --index-url https://download.pytorch.org/whl/cpu "torch>=2.2"

COPY --chown=${NB_UID}:${NB_GID} . /opt/sirf_hmc
# NumPy stays at the version that SIRF and CIL were built against.
RUN python -c "import numpy; print('numpy==' + numpy.__version__)" > /tmp/constraints.txt \
 && pip install --no-cache-dir --constraint /tmp/constraints.txt "/opt/sirf_hmc[test]" \
 && rm -rf /tmp/constraints.txt /opt/sirf_hmc/build \
 && jupytext --to notebook /opt/sirf_hmc/examples/0*.py \
 && fix-permissions "${CONDA_DIR}" "/home/${NB_USER}" /opt/sirf_hmc

# The tests skip where SIRF does not load, so a broken image must fail here.
RUN source /opt/SIRF-SuperBuild/INSTALL/bin/env_sirf.sh \
 && python -c "import sirf_hmc; sirf_hmc.HMCReconstructor()"

# The base image sets a published password here. Without it, Jupyter makes a random token.
ENV NOTEBOOK_ARGS=""
WORKDIR /home/${NB_USER}/work
CMD ["start-notebook.py"]
