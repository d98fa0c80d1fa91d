"""The released home of data sets and their terms; `released` forwards their names."""
