/* From the model's coefficients to the composites of some cases. types.h says what those are. */

/* The derivatives of the composites in the model's parameters: traits, which every lane has, and each lane's entries.
   In a block without composites, each coefficient is its own, with a trait of 1. */
typedef struct {
    const hf_block *block;
    int n_traits;
    int32_t *composite, *parameter; /* by trait */
    vd *value;
    int n_entries[LANES];
    hf_entry *entries; /* lanes x most_entries */
} composer;

INLINE int count_traits(const hf_block *block) {
    const hf_terms *traits = &block->composites.traits;
    return has_composites(block) ? traits->first[traits->n_coefficients] : block->terms.n_coefficients;
}

/* A mixture has more parameters than coefficients, and sets their traits itself. */
static void composer_lay_out(composer *m, hf_arena *arena, const hf_block *block, int n_parameters) {
    const hf_terms *traits = &block->composites.traits;
    *m = (composer){.block = block, .n_traits = has_composites(block) ? count_traits(block) : n_parameters};
    m->composite = hf_take(arena, (size_t)m->n_traits, sizeof(int32_t));
    m->parameter = hf_take(arena, (size_t)m->n_traits, sizeof(int32_t));
    m->value = take_vectors(arena, m->n_traits);
    m->entries = hf_take(arena, (size_t)block->composites.most_entries * LANES, sizeof(hf_entry));
    if (!arena->base) return;
    for (int t = 0, d = 0; t < m->n_traits; t++) {
        while (has_composites(block) && traits->first[d + 1] <= t) d++;
        m->composite[t] = has_composites(block) ? d : t;
        m->parameter[t] = has_composites(block) ? traits->terms[t].index : t;
        m->value[t] = v_set(1);
    }
}

static double composer_cost(const hf_block *block) {
    return has_composites(block) ? 4.0 * count_traits(block) + 8.0 * HF_TILE * block->composites.most_entries : 0;
}

INLINE hf_entry *lane_entries(const composer *m, int lane) {
    return m->entries + (int64_t)lane * m->block->composites.most_entries;
}

INLINE double *lanes_of(vd *x) { return (double *)x; }

INLINE int lowest_bit(uint64_t bits) {
#ifdef __GNUC__
    return __builtin_ctzll(bits);
#else
    int place = 0;
    while (!(bits >> place & 1)) place++;
    return place;
#endif
}

INLINE hf_entry *bring_entries(const hf_composites *composites, const hf_lookup *lookup, int64_t code, hf_entry *out) {
    const int32_t *first = composites->first_entry + lookup->table + code;
    for (const hf_entry *entry = composites->entries + first[0]; entry < composites->entries + first[1]; entry++)
        *out++ = (hf_entry){entry->coefficient, entry->composite + lookup->shift, entry->value};
    return out;
}

/* Reads the cases' traits and entries, and fills `out` with their composites and then the offsets' multiplier.
   Entries of the offsets have no derivative, and are not kept. */
static void compose(composer *m, const double *coefficients, const double *x, vd *out) {
    const hf_composites *composites = &m->block->composites;
    const hf_terms *traits = &composites->traits;
    for (int d = 0, t = 0; d < traits->n_coefficients; d++) {
        vd sum = v_zero();
        for (; t < traits->first[d + 1]; t++)
            sum += coefficients[traits->terms[t].index] * (m->value[t] = term_value(traits->terms + t, x));
        out[d] = sum;
    }
    out[traits->n_coefficients] = v_set(coefficients[composites->n_coefficients]);
    for (int lane = 0; composites->n_lookups && lane < LANES; lane++) {
        hf_entry *first = lane_entries(m, lane), *end = first, *kept = first;
        for (const hf_lookup *l = composites->lookups; l < composites->lookups + composites->n_lookups; l++) {
            int64_t code = (int64_t)x[(int64_t)l->column * HF_TILE + lane];
            if (!l->is_set && code >= 0) end = bring_entries(composites, l, code, end);
            for (; l->is_set && code > 0; code &= code - 1)
                end = bring_entries(composites, l, lowest_bit((uint64_t)code), end);
        }
        for (const hf_entry *entry = first; entry < end; entry++) {
            lanes_of(out + entry->composite)[lane] += coefficients[entry->coefficient] * entry->value;
            if (entry->coefficient < composites->n_coefficients) *kept++ = *entry;
        }
        m->n_entries[lane] = (int)(kept - first);
    }
}

/* Adds a gradient in the composites to sums by trait. */
INLINE void add_by_trait(const composer *m, const vd *gradient, vd *restrict sums) {
    const int32_t *composite = m->composite;
    const vd *value = m->value;
    for (int t = 0, n = m->n_traits; t < n; t++) sums[t] += value[t] * gradient[composite[t]];
}

/* Adds one lane of a gradient in the composites, through its entries, to sums by parameter that lie `stride` apart. */
INLINE void add_by_entry(const composer *m, int lane, vd *gradient, double *sums, int64_t stride) {
    for (const hf_entry *entry = lane_entries(m, lane), *end = entry + m->n_entries[lane]; entry < end; entry++)
        sums[entry->coefficient * stride] += entry->value * lanes_of(gradient + entry->composite)[lane];
}
