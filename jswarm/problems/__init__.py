"""What is optimised. Sign, NaN, constraints, integers and pytrees are settled here, once."""
