"""What a pilot reconstruction fixes: the support, the scatter, the layers, and the responses to cut parameters."""
