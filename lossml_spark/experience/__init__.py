"""What the methods learn from: records with their claims, and their bins."""
