"""The scripts that make everything ecgjax ships fitted: network weights and default parameters."""
