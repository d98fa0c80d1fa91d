"""The released home of the functions that write and edit a run's tables; `released` forwards their names."""
