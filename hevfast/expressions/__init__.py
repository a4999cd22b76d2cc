"""The expression language: parsed and evaluated here, never by Python."""
