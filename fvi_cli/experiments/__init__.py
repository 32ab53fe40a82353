"""Run, refine, save, sweep and simulate."""
