#include "pack.h"

#include "runner.h"

#define STORE_AS(type)                                                                                   \
    for (int lane = 0; lane < HF_TILE; lane++) ((type *)out)[lane] = (type)(lanes[lane] - source->bias); \
    return out + HF_TILE * sizeof(type)

/* Returns the place of the next column. Whoever asks for an integer type knows that the values fit.
   x - x is 0 for a finite x and NaN otherwise, so a sum of these finds a bad value without a branch. */
static inline char *store_column(const hf_source *source, char *out, const double *lanes, double *check) {
    for (int lane = 0; lane < HF_TILE; lane++) check[lane] += lanes[lane] - lanes[lane];
    switch (source->type) {
    case HF_BYTES: STORE_AS(int8_t);
    case HF_SHORTS: STORE_AS(int16_t);
    case HF_INTS: STORE_AS(int32_t);
    case HF_FLOATS: STORE_AS(float);
    default: STORE_AS(double);
    }
}

/* One tile's cases. */
typedef struct {
    int64_t cases[HF_TILE];
    int32_t reference[HF_TILE]; /* each case's first available alternative */
    const uint8_t *bits;
    int64_t *rows; /* alternatives x lanes; an unavailable one repeats the reference's */
} tile_cases;

/* The commonest case, in as few steps as it takes: doubles that need no mask. */
static void pack_plain_source(const hf_source *source, const tile_cases *tile, double *restrict out, double *check) {
    const int64_t step = source->alternative_stride;
    const double *from[HF_TILE];
    double level[HF_TILE] = {0}, own_check[HF_TILE] = {0};
    for (int lane = 0; lane < HF_TILE; lane++) from[lane] = source->values + tile->cases[lane] * source->case_stride;
    for (int lane = 0; source->mode == HF_DIFFERENCES && lane < HF_TILE; lane++)
        level[lane] = from[lane][0], own_check[lane] = level[lane] - level[lane];
    for (int64_t j = 0, at = source->first * step; j < source->count; j++, at += step, out += HF_TILE)
        for (int lane = 0; lane < HF_TILE; lane++) {
            const double value = out[lane] = from[lane][at] - level[lane];
            own_check[lane] += value - value;
        }
    for (int lane = 0; lane < HF_TILE; lane++) check[lane] += own_check[lane];
}

static inline void load_column(const hf_source *source, const tile_cases *tile, const int32_t *alternative, int step,
                               double *lanes) {
    if (source->by_row)
        for (int lane = 0; lane < HF_TILE; lane++)
            lanes[lane] = source->values[tile->rows[alternative[lane * step] * HF_TILE + lane] * source->case_stride];
    else
        for (int lane = 0; lane < HF_TILE; lane++)
            lanes[lane] = source->values[tile->cases[lane] * source->case_stride +
                                         alternative[lane * step] * source->alternative_stride];
}

static void pack_source(const hf_source *shared, const tile_cases *tile, double *x, double *total_check) {
    const hf_source source = *shared;
    const int has_reference = source.mode == HF_DIFFERENCES || source.mode == HF_LEVELS;
    double absent[HF_TILE] = {0}, level[HF_TILE] = {0}, check[HF_TILE] = {0}, lanes[HF_TILE];
    char *out = (char *)x + source.start;
    if (source.type == HF_DOUBLES && !source.by_row && (!tile->bits || source.mode == HF_BY_CASE)) {
        pack_plain_source(&source, tile, (double *)out, total_check);
        return;
    }
    if (has_reference) load_column(&source, tile, tile->reference, 1, source.mode == HF_LEVELS ? absent : level);
    for (int lane = 0; lane < HF_TILE; lane++) check[lane] = level[lane] - level[lane];
    /* An unavailable alternative's row is the reference's already. */
    const int masks = tile->bits && source.mode != HF_BY_CASE && !(source.by_row && has_reference);
    for (int32_t j = source.first; j < source.first + source.count; j++) {
        load_column(&source, tile, &j, 0, lanes);
        for (int lane = 0; lane < HF_TILE; lane++) lanes[lane] -= level[lane];
        if (masks && tile->bits[j] != 0xff)
            for (int lane = 0; lane < HF_TILE; lane++) {
                const double either[2] = {absent[lane], lanes[lane]}; /* a branch here would be mispredicted */
                lanes[lane] = either[tile->bits[j] >> lane & 1];
            }
        out = store_column(&source, out, lanes, check);
    }
    for (int lane = 0; lane < HF_TILE; lane++) total_check[lane] += check[lane];
}

static void find_rows(const hf_pack_job *job, tile_cases *tile) {
    for (int lane = 0; lane < HF_TILE; lane++) {
        const int64_t *rows = job->rows + tile->cases[lane] * job->n_alternatives;
        for (int j = 0; j < job->n_alternatives; j++) {
            const int32_t either[2] = {tile->reference[lane], j};
            tile->rows[j * HF_TILE + lane] = rows[either[tile->bits ? tile->bits[j] >> lane & 1 : 1]];
        }
    }
}

static void pack_availability(const hf_pack_job *job, const int64_t *cases, uint8_t *bits, int32_t *reference) {
    for (int j = job->n_alternatives - 1; j >= 0; j--) {
        unsigned mask = 0;
        for (int lane = 0; lane < HF_TILE; lane++) {
            const unsigned available = job->available[cases[lane] * job->n_alternatives + j] != 0;
            mask |= available << lane;
            reference[lane] = available ? j : reference[lane];
        }
        bits[j] = (uint8_t)mask;
    }
}

/* Each source fills several tiles in a row, since memory is read quickly only in long stretches. */
enum { MOST_TOGETHER = 32 };

static int count_together(const hf_pack_job *job) { return job->n_alternatives > 64 ? 1 : MOST_TOGETHER; }

static void pack_tiles(const hf_pack_job *job, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const int64_t together = count_together(job), n_rows = (int64_t)job->n_alternatives * HF_TILE;
    double check[HF_TILE] = {0};
    tile_cases tiles[MOST_TOGETHER];
    for (; first < last && !hf_stopped(worker, 16.0 * job->n_stored * (double)together); first += together) {
        const int64_t count = last - first < together ? last - first : together;
        for (int64_t t = 0; t < count; t++) {
            uint8_t *bits = job->available ? job->available_bits + (first + t) * job->n_alternatives : NULL;
            tiles[t] = (tile_cases){.bits = bits, .rows = (int64_t *)worker->scratch + t * n_rows};
            for (int lane = 0; lane < HF_TILE; lane++) {
                const int64_t wanted = (first + t) * HF_TILE + lane;
                tiles[t].cases[lane] = wanted < job->n_cases ? wanted : job->n_cases - 1;
            }
            if (bits) pack_availability(job, tiles[t].cases, bits, tiles[t].reference);
            if (job->rows) find_rows(job, tiles + t);
        }
        for (int s = 0; s < job->n_sources; s++)
            for (int64_t t = 0; t < count; t++)
                pack_source(job->sources + s, tiles + t, job->x + (first + t) * job->n_stored * HF_TILE, check);
    }
    for (int lane = 0; lane < HF_TILE; lane++) sums[0] += check[lane];
}

typedef struct {
    const hf_pack_job *job;
    int64_t n_tiles, n_pieces;
} pack_pass;

static void pack_pieces(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const pack_pass *pass = shared;
    pack_tiles(pass->job, pass->n_tiles * first / pass->n_pieces, pass->n_tiles * last / pass->n_pieces, worker, sums);
}

/* Each thread gets one long piece. Threads that first touch one huge page together would each have to clear one. */
hf_status hf_pack(const hf_pack_job *job, const hf_run *run, double *check) {
    const pack_pass pass = {job, (job->n_cases + HF_TILE - 1) / HF_TILE, run->threads * (1 + run->threads % 2)};
    const double piece_cost = 16.0 * job->n_stored * (double)pass.n_tiles / (double)pass.n_pieces;
    const hf_work work = {
        .chunk = pack_pieces,
        .job = &pass,
        .n_items = pass.n_pieces,
        .item_cost = piece_cost,
        .scratch_bytes = (size_t)job->n_alternatives * (size_t)count_together(job) * HF_TILE * sizeof(int64_t),
        .n_sums = 1,
    };
    return hf_run_work(run, &work, check);
}
