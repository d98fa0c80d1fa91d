"""Single images: MLEM and the gradient descent of the paper, and the first look that sets a support."""
