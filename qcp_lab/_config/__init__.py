"""The config: its models, and how YAML becomes one."""
