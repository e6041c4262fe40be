"""The fluctuating-charge force field of Iftimie et al. (2000), with further terms."""
