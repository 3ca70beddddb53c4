# The log of the share, with its second-order correction.
name: taylor
