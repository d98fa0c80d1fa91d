"""A module for each region format. One that is added to this folder joins the table of formats.

It defines:

- `NAME`, the format's name;
- `recognises(path, start)`, which is given a file and its first 64 KiB;
- `read(path)`, which returns its structures;
- `files(path)`, only if more than that one file is read.
"""
