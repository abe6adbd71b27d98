"""The main job: what a run keeps, its stages, and checking what it left."""
