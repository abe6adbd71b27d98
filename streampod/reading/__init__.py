"""One pass over a dense series: bricks, the plan for reading them, and the threads that do it."""
