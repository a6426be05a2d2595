"""The `stratjax` command."""
