"""Limits on input, far above real use. They turn a mistake into a quick refusal (docs/data.md)."""

FILE_BYTES = 1024**3
ROWS = 10_000_000
COLUMNS = 2_000
CELLS = 500_000_000
BYTES_PER_ROW = 1_200  # of memory, to read a file
BYTES_PER_SUBJECT = 2_800  # of memory, to analyse a trial
SPEC_BYTES = 256 * 1024
SPEC_DEPTH = 20
SPEC_VALUES = 20_000  # counted with aliases expanded
LIST_LENGTH = 200
DRAWS = 1_000_000
BOOTSTRAP = 100_000
REPLICATES = 1_000_000
SIMULATED_SUBJECTS = 2_000_000
WORKERS = 512
MODEL_TERMS = 200  # columns in the model for E(Z|L)
MODEL_ROWS = 5_000_000  # on a grid of visits, cut for dropout, or exported
MODEL_CELLS = 40_000_000  # subjects times those columns
LARGEST_NUMBER = 1e15  # for times, weights and covariates; times and weights must exceed its reciprocal
