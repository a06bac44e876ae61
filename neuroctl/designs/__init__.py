"""A design: how it is made, certified, guarded, stored and compared with later logs."""
