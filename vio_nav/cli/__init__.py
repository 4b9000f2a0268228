"""The vio-nav program: one module a command."""
