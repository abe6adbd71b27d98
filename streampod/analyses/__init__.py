"""DMD, SPOD, mPOD and projection, from the store alone."""
