"""What every layer uses: errors, settings, the session, fan-out and findings."""
