"""What runs inside an engine process.

This code may run under another program's interpreter, so it needs only Python 3.8 and NumPy.
"""
