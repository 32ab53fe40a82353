"""Bytes to documents (YAML, CSV cells, arrays) that remember their lines, and documents to validated sections."""
