"""The POD commands of WABBIT's `wabbit-post`."""
