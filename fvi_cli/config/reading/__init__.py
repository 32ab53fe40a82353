"""Bytes to documents that remember their lines, and documents to validated sections."""
