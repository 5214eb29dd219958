"""Exposure records with their claims at ultimate, trended cost."""
