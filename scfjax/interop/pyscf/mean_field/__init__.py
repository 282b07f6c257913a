"""Reading a PySCF mean-field object, and writing a result back to it."""
