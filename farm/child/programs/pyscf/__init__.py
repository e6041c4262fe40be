"""The calculator for PySCF. What has to be set before PySCF is imported is set here."""

import contextlib
import os

# A configuration file in the user's home could change results behind the cache's back, even what
# B3LYP means. This one takes its place.
with open("pyscf_conf.py", "w") as _file:
    _file.write("scf_hf_SCF_mute_chkfile = True\n")
os.environ["PYSCF_CONFIG_FILE"] = os.path.abspath("pyscf_conf.py")

# PySCF's wheel has an old OpenBLAS, which takes new processors for ones without vector units.
with contextlib.suppress(OSError), open("/proc/cpuinfo") as _file:
    if {"avx2", "fma"} <= set(_file.read(2**14).split()):
        os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")
