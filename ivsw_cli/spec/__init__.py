"""The spec's models, each version's defaults, and reading YAML."""
