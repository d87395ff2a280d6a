"""A sampled-data problem, represented in the same form as a continuous-time one."""
