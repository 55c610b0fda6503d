# The C types of moves.py, which Cython reads when it compiles that file.
cimport cython

ctypedef long long int64

cdef int64 MULTIPLIER, MODULUS, MIN_SOURCES, MAX_SOURCES, MAX_CHAIN_LENGTH, TABU_SWEEPS, STEP_WORK, NONE
cdef double PENALTY_GROWTH, EPSILON, UNLIMITED

@cython.final
cdef class SlotMover:
    cdef int64[::1] first, src, owner, start, arcs, weights, previous
    cdef int64[::1] arc_path_offsets, arc_paths, undo_log
    cdef double[::1] slot_rate, spare_entries, slot_cost, proximal_weight, per_mbps, load, limit, penalty, loss, cost, saving
    cdef double linear, square, delay, change_cost, linearization_threshold, change, min_peak
    cdef int64 seed, target, tabu_user, tabu_sweeps_left, undo_length
    cdef readonly int64 work

    cpdef int64 run_descent(self, int64[::1] users, double min_gain, double entry_cost)
    cpdef int64 run_exchanges(self, double work, double min_gain, double entry_cost)
    cpdef bint minimize_overload(self, double work)
    cdef void _relieve_arc(self, int64 arc) noexcept
    cdef bint _try_chain(self, int64 path, double min_gain, double entry_cost) noexcept
    cdef int64 _find_move_from_arc(self, int64 arc, int64 excluded_user, double max_change, int64 max_sources) noexcept
    cdef bint _find_target(self, int64 path, double max_change) noexcept
    cdef bint _find_target_in_range(self, int64 path, int64 slots, int64 low, int64 high, double max_change) noexcept
    cdef int64 _find_best_slot_count(self, int64 path) noexcept
    cdef inline double _compute_arc_cost(self, int64 arc, double load) noexcept
    cdef inline double _compute_path_cost_change(self, int64 path, int64 slots) noexcept
    cdef double _compute_entry_cost(self, int64 path, int64 slots, double entry_cost) noexcept
    cdef int64 _find_costliest_arc(self, int64 path) noexcept
    cdef void _apply_move(self, int64 path, int64 slots) noexcept
    cdef void _undo_moves(self, int64 checkpoint) noexcept
    cdef void _add_slots(self, int64 path, int64 slots) noexcept
    cdef double _compute_peak(self) noexcept
    cdef int64 _draw_random(self, int64 upper_limit) noexcept
