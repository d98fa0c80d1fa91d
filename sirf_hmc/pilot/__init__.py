"""What a first reconstruction fixes: the scatter, and the tissue that the map lacks."""
