"""ProbE risk trees (Pednault and Apte, "Probabilistic Estimation in Data Mining")."""
