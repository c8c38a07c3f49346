"""Small pure pieces that algorithms are made of. Swarms have shape (dim, particles) throughout.

With particles along the last axis, a CPU's vector lanes hold different particles, so even an
objective that works variable by variable runs vectorised.
"""
