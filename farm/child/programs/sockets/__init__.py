"""The calculator for programs that speak i-PI's socket protocol, and what each of them needs."""
