"""File formats, and bridges to other libraries."""
