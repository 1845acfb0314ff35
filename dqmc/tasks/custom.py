class Custom: pass
