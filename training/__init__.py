"""Makes all that ecgjax ships fitted. docs/training.md says how to run it."""
