"""Array routines that know nothing of MRI or of clusters."""
