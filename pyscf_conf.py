scf_hf_SCF_mute_chkfile = True
