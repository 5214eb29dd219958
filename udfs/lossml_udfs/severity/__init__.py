"""MLAPE (Kunce and Chatterjee, "A Machine-Learning Approach to Parameter Estimation")."""
