"""Single images: MLEM and the gradient descent of the paper, and OSEM."""
