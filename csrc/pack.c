#include "pack.h"

#include "runner.h"

/* x - x is 0 for a finite x and NaN otherwise, so a sum of these finds a bad value without a branch. */
static inline void store_column(double *out, const double *lanes, double *check) {
    for (int lane = 0; lane < HF_TILE; lane++) {
        out[lane] = lanes[lane];
        check[lane] += lanes[lane] - lanes[lane];
    }
}

static void pack_source(const hf_source *source, const int64_t *cases, const uint8_t *bits,
                        const int32_t *reference, double *tile, double *check) {
    const int64_t stride = source->alternative_stride;
    const double *row[HF_TILE];
    double level[HF_TILE] = {0}, lanes[HF_TILE];
    double *out = tile + (int64_t)source->column * HF_TILE;
    for (int lane = 0; lane < HF_TILE; lane++) row[lane] = source->values + cases[lane] * source->case_stride;
    if (source->mode == HF_BY_CASE) {
        for (int lane = 0; lane < HF_TILE; lane++) lanes[lane] = *row[lane];
        store_column(out, lanes, check);
        return;
    }
    if (source->mode == HF_DIFFERENCES)
        for (int lane = 0; lane < HF_TILE; lane++) {
            level[lane] = row[lane][reference[lane] * stride];
            check[lane] += level[lane] - level[lane];
        }
    for (int j = source->first; j < source->first + source->count; j++, out += HF_TILE) {
        for (int lane = 0; lane < HF_TILE; lane++) lanes[lane] = row[lane][j * stride] - level[lane];
        if (bits && bits[j] != 0xff)
            for (int lane = 0; lane < HF_TILE; lane++) {
                const double either[2] = {0, lanes[lane]}; /* a branch here would be mispredicted */
                lanes[lane] = either[bits[j] >> lane & 1];
            }
        store_column(out, lanes, check);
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

static void pack_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const hf_pack_job *job = shared;
    double check[HF_TILE] = {0};
    for (int64_t tile = first; tile < last && !hf_stopped(worker, 16.0 * job->n_columns); tile++) {
        int64_t cases[HF_TILE];
        int32_t reference[HF_TILE] = {0};
        for (int lane = 0; lane < HF_TILE; lane++) {
            const int64_t wanted = tile * HF_TILE + lane;
            cases[lane] = wanted < job->n_cases ? wanted : job->n_cases - 1;
        }
        uint8_t *bits = job->available ? job->available_bits + tile * job->n_alternatives : NULL;
        if (bits) pack_availability(job, cases, bits, reference);
        for (int s = 0; s < job->n_sources; s++)
            pack_source(job->sources + s, cases, bits, reference, job->x + tile * job->n_columns * HF_TILE, check);
    }
    for (int lane = 0; lane < HF_TILE; lane++) sums[0] += check[lane];
}

hf_status hf_pack(const hf_pack_job *job, const hf_run *run, double *check) {
    const hf_work work = {pack_chunk, job, (job->n_cases + HF_TILE - 1) / HF_TILE, 16.0 * job->n_columns, 0, 1};
    return hf_run_work(run, &work, check);
}
