"""What is computed from predictions for a decision: standardised subgroups, and forecasts."""
