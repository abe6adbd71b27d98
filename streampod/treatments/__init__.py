"""From physical values to those that are stored: vorticity, gaps, anomalies, trends, scales, weights and masks."""
