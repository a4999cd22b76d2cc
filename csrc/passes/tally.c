/* The sums of an hf_tally. They stay in their lanes, by slot, for as long as the lanes keep their groups and the slots
   their alternatives. A row holds one figure for each slot: row 0 the probabilities, and each other the responses to
   one change. */

typedef struct {
    const hf_tally *spec;
    const composer *composers[2]; /* the block's and the tangent's, as far as derivatives are wanted */
    int width, n_rows, n_parameters;
    int64_t figure_size;
    vd *weight;    /* the present cases' */
    vd *lanes;     /* rows x slots x (weights, then each composer's traits) */
    char *is_used; /* by row */
    vd group, *codes;
    double *sums; /* NULL until there are cases */
} tally;

static void tally_lay_out(tally *t, hf_arena *arena, const hf_tally *spec, const composer *own, const composer *tangent,
                          int n_parameters) {
    const int width = own->block->kernel.n_alternatives, by_slot = spec->change_of && spec->codes >= 0;
    *t = (tally){.spec = spec, .width = spec->logsums ? 1 : width, .n_parameters = n_parameters};
    t->n_rows = 1 + (by_slot ? width : spec->n_changes);
    t->figure_size = spec->n_weights;
    if (spec->order) t->composers[0] = own, t->composers[1] = tangent;
    for (int m = 0; m < 2 && t->composers[m]; m++) t->figure_size += t->composers[m]->n_traits;
    t->weight = take_vectors(arena, spec->n_weights);
    t->lanes = take_vectors(arena, (int64_t)t->n_rows * t->width * t->figure_size);
    t->is_used = hf_take(arena, (size_t)t->n_rows, 1);
    t->codes = take_vectors(arena, width);
    if (arena->base) memset(t->is_used, 0, (size_t)t->n_rows);
}

INLINE int tally_alternative(const tally *t, int slot, int lane) {
    return t->spec->codes < 0 || t->spec->logsums ? slot : (int)lanes_of(t->codes + slot)[lane];
}

/* The row for a change of one slot's utility, or 0 if none of the cases needs it. */
static int tally_row_of(const tally *t, int slot) {
    const int32_t *change_of = t->spec->change_of;
    if (t->spec->codes < 0) return 1 + change_of[slot];
    for (int lane = 0; lane < LANES; lane++) {
        const int alternative = tally_alternative(t, slot, lane);
        if (alternative >= 0 && change_of[alternative] >= 0) return 1 + slot;
    }
    return 0;
}

/* Where one lane's figure belongs among the sums, or NULL. */
INLINE double *tally_target(const tally *t, int row, int slot, int lane) {
    const hf_tally *spec = t->spec;
    const int alternative = tally_alternative(t, slot, lane);
    int64_t figure = (int64_t)v_lane(t->group, lane);
    if (alternative < 0) return NULL;
    if (row > 0 && spec->change_of && spec->codes >= 0) {
        const int changed = tally_alternative(t, row - 1, lane);
        if (changed < 0 || (row = 1 + spec->change_of[changed]) == 0) return NULL;
    }
    if (!spec->logsums) figure = (figure * (1 + spec->n_changes) + row) * spec->n_alternatives + alternative;
    return t->sums + figure * (spec->n_weights + spec->order * t->n_parameters);
}

/* Adds one lane of a figure to its sums, or all lanes if `lane` is negative. */
INLINE void tally_move(const tally *t, vd *from, int lane, double *to) {
    for (int m = 0; m < t->spec->n_weights; m++, from++) *to++ += lane < 0 ? v_sum(*from) : lanes_of(from)[lane];
    for (int m = 0; m < 2 && t->composers[m]; m++)
        for (int k = 0; k < t->composers[m]->n_traits; k++, from++)
            to[t->composers[m]->parameter[k]] += lane < 0 ? v_sum(*from) : lanes_of(from)[lane];
}

static void tally_flush(tally *t) {
    if (!t->sums) return;
    const int together = t->spec->codes < 0 && !m_any(m_not(v_equal(t->group, v_set(v_lane(t->group, 0)))));
    for (int row = 0; row < t->n_rows; t->is_used[row++] = 0)
        for (int slot = 0; t->is_used[row] && slot < t->width; slot++) {
            vd *from = t->lanes + ((int64_t)row * t->width + slot) * t->figure_size;
            if (together) tally_move(t, from, -1, tally_target(t, row, slot, 0));
            for (int lane = 0; !together && lane < LANES; lane++) {
                double *to = tally_target(t, row, slot, lane);
                if (to) tally_move(t, from, lane, to);
            }
        }
}

/* Says whose figures come next. */
static void tally_place(tally *t, const double *x, vd group, double *sums) {
    const int width = t->spec->codes < 0 || t->spec->logsums ? 0 : t->width;
    int moved = !t->sums || m_any(m_not(v_equal(group, t->group)));
    for (int64_t j = 0; !moved && j < width; j++)
        moved = m_any(m_not(v_equal(t->codes[j], v_load(x + (t->spec->codes + j) * HF_TILE))));
    if (!moved) return;
    tally_flush(t);
    t->group = group, t->sums = sums;
    for (int64_t j = 0; j < width; j++) t->codes[j] = v_load(x + (t->spec->codes + j) * HF_TILE);
}

/* Adds a figure. Its gradients, in the block's composites and in the tangent's, are under the first weight already.
   Either may be NULL. */
INLINE void tally_add(tally *t, int row, int slot, vd figure, vd *in_block, vd *in_tangent) {
    vd *gradients[2] = {in_block, in_tangent}, *first = t->lanes + (int64_t)row * t->width * t->figure_size;
    vd *to = first + slot * t->figure_size;
    if (!t->is_used[row]) v_clear(first, t->width * t->figure_size), t->is_used[row] = 1;
    for (int m = 0; m < t->spec->n_weights; m++) *to++ += t->weight[m] * figure;
    for (int m = 0; m < 2 && t->composers[m] && gradients[m]; to += t->composers[m++]->n_traits) {
        add_by_trait(t->composers[m], gradients[m], to);
        for (int lane = 0; t->composers[m]->block->composites.n_lookups && lane < LANES; lane++) {
            double *sums = tally_target(t, row, slot, lane);
            if (sums) add_by_entry(t->composers[m], lane, gradients[m], sums + t->spec->n_weights, 1);
        }
    }
}
