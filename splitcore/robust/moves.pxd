# The C types of moves.py, which Cython reads when it compiles that file.
cimport cython

ctypedef long long int64

cdef int64 MULTIPLIER, MODULUS, NONE
cdef double MIN_GAIN, UNLIMITED

@cython.final
cdef class FailureMover:
    cdef int64[::1] first, src, tie_offset, order, start, arcs, failure_offsets, arc_failures, weights
    cdef int64[::1] current, trial, repaired, arc_column, column_arc, failure_row, row_failure
    cdef int64[::1] row_class, class_row, has_fallback, alive
    cdef double[::1] demand, stretch, fallback_weight, per_mbps, nominal, increase, spare_entries, loss
    cdef double[::1] fallback_rate, class_rate, class_increase, nominal_rate, other_increase
    cdef object get_fallback
    cdef int64 p, failure_count, seed, user, offset, bucket_count, column_count, row_count
    cdef int64 class_count, entry_count
    cdef double linearization_threshold, worst_peak, failure_sharpness, failure_weight
    cdef double nominal_peak, nominal_sharpness, nominal_weight, delay_weight
    cdef double max_worst_peak, max_nominal_peak, entry_cost, length_cost
    cdef bint allow_longer_paths

    cpdef void add_users(self, int64[::1] users)
    @cython.locals(is_better=bint, cost=double, min_cost=double)
    cpdef void improve_users(self, int64[::1] users, int64 trial_count)
    cpdef void assign_weights(self, int64[::1] users, int64[::1] weights, bint force)
    cdef void _select_user(self, int64 user, int64[::1] other_weights)
    cdef inline void _add_column(self, int64 arc) noexcept
    cdef int64 _add_row(self, int64 failure) noexcept
    @cython.locals(arc=int64, share=double, fallback_row=int64, cell=int64)
    cdef void _load_fallbacks(self, int64[::1] other_weights)
    cdef int64 _find_class(self, int64 row) noexcept
    cdef void _remove_user(self) noexcept
    cdef void _restore_user(self) noexcept
    cdef void _add_load(self, double sign) noexcept
    cdef void _move_random_slots(self) noexcept
    cdef bint _is_trial_changed(self) noexcept
    cdef void _end_trial(self, bint accept) noexcept
    @cython.locals(new_entries=int64, cost=double, increase=double)
    cdef double _compute_cost(self) noexcept
    cdef inline double _compute_arc_cost(self, int64 arc, double load, double worst_load) noexcept
    cdef inline double _approximate_exp(self, double exponent) noexcept
    cdef void _compute_nominal_rates(self) noexcept
    cdef bint _compute_class_rates(self) noexcept
    cdef void _add_estimated_fallback(self, int64 row, int64 base) noexcept
    cdef inline void _add_class_rate(self, int64 base, int64 bucket, double rate) noexcept
    @cython.locals(missing=int64, rank=int64, tied_count=int64)
    cdef void _redistribute_slots(self, int64 alive_slots) noexcept
    cdef inline int64 _draw_random(self, int64 upper_limit) noexcept
