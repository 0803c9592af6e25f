"""The operations that the engine knows. A program with any other takes the general route."""

from collections.abc import Sequence

from jqmc._jax import Graph, Step, is_array_type


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These act on each entry alone, and take operands of one shape or scalars.
ELEMENTWISE = names("""
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    clz complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2
    expm1 floor ge gt igamma igammac imag integer_pow is_finite le lgamma log log1p logistic lt max
    min mul ne neg nextafter not or polygamma population_count pow real reduce_precision
    regularized_incomplete_beta rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor zeta
""")

# With these, the result for a point does not depend on whether an operand is batched or merely
# repeated. Equinox's operations tell the two apart, and so do `custom_vjp` and `custom_vmap` rules.
_INDIFFERENT = ELEMENTWISE | names("""
    argmax argmin bitcast_convert_type broadcast_in_dim cholesky concatenate cond
    conv_general_dilated cumlogsumexp cummax cummin cumprod cumsum custom_jvp_call
    custom_linear_solve dot_general dynamic_slice dynamic_update_slice eigh empty empty2 eq_to fft
    gather iota jqmc_custom_vmap jqmc_lasting le_to lt_to lu lu_pivots_to_permutation name
    optimization_barrier pad pvary qr reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum reduce_window_max reduce_window_min reduce_window_sum reduce_xor remat2 reshape rev
    scan scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub slice sort split
    squeeze stack svd tile top_k transpose triangular_solve unstack while
""")

# Linear operations that JAX itself transposes. A derivative made of these alone exists in both
# modes, and they give the same numbers, though not always the same NaN.
LINEAR = names("""
    add add_any broadcast_in_dim complex concatenate cond conj conv_general_dilated
    convert_element_type copy cumsum div dot_general dynamic_slice dynamic_update_slice fft gather
    imag mul name neg optimization_barrier pad pvary real reduce_sum reduce_window_sum remat2
    reshape rev scan scatter scatter-add scatter-sub select_and_gather_add select_n slice split
    squeeze stack sub tile transpose triangular_solve unstack
""")

# These stand for linear maps in a derivative too, but JAX may be unable to transpose them.
LINEAR_WITHOUT_TRANSPOSE = names("""
    custom_linear_solve ffi_call nondifferentiable_backward pure_callback while
""")

PRINTS = names("debug_print debug_callback")
_HOST_CALLS = PRINTS | {"io_callback"}
_CHECKS = names("check")
_REFERENCES = names("new_ref empty_ref get swap addupdate freeze free_ref")
_COLLECTIVES = names("all_gather all_to_all axis_index pmax pmin ppermute psum psum_invariant")


class Effects:
    """What a program does besides returning values.

    Attributes:
        visible: JAX's tokens for the effects that show outside the program.
        takes_arrays: Whether it is given nothing else, such as a mutable reference.
        contained: Whether the loop can be one opaque step: nothing around it must look inside,
            as it would for such a reference, `checkify` or a collective.
        repeatable: Whether running a block twice does no harm.
    """

    def __init__(self, graph: Graph) -> None:
        steps = [step for _, step in graph.walk() if step.effects and not step.bodies()]
        found = {step.name for step in steps}
        self.visible = frozenset().union(*(s.effects for s in steps if s.name in _HOST_CALLS))
        self.takes_arrays = all(is_array_type(graph.types[slot]) for slot in graph.inputs)
        self.contained = self.takes_arrays and found <= _HOST_CALLS | _REFERENCES
        harmless = _REFERENCES if self.contained else _COLLECTIVES | _CHECKS
        self.repeatable = found <= PRINTS | harmless


def batches_step_by_step(graph: Graph, steps: Sequence[Step]) -> bool:
    """Whether batching each step apart is known to give what batching the whole would."""
    sharded = any(is_array_type(kind) and any(kind.sharding.spec) for kind in graph.types)
    inner = (step for _, step in graph.walk(steps))
    return not sharded and all(step.name in _INDIFFERENT and not step.effects for step in inner)
