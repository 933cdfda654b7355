"""What a fit ends with: its summary, checks, diagnostics, figures and report."""
