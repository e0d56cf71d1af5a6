"""The paper's planners, pSRL and ER-pSRL."""
