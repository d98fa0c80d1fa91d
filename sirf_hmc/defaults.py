"""Defaults that more than one part states. They stand here so that the command's help need not load PyTorch."""

CHAINS = 4
WARMUP = 100
SHARED_WARMUP = 0.7
DRAWS = 500
SEED = 0
LIKELIHOOD = "poisson"
EPSILON = 1.0
PRIOR = "graded"
EARLIER_PRIORS = ("log-quadratic", "adaptive")  # stored work may have begun under these as its default
SUPPORT = "auto"
BOUNDARY = "smooth"
START = "mlem"
MASS = "tuned"
INTEGRATOR = "three-stage"
MAX_GRADIENTS = 128
TARGET_ACCEPT = 0.85
PERSISTENCE = 0.7
LADDER = "tuned"
LADDER_RATIO = 1.25
ENGINES = ("auto", "builtin", "sirf")
ENGINE = "builtin"
SCATTERS = ("auto", "model", "tew", "dew", "none")
LEVEL = 0.95
REPEATS = 100
PHANTOM_VOXEL_SIZE = 8.0
PHANTOM_VIEWS = 32
