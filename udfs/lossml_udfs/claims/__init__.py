"""Claim-level reserves by boosted varying coefficients (Zhu; Zhou and Hooker)."""
