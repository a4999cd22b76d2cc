/* Reads a block's tiles. One that is stored in less room than its columns is first made whole, by its recipes. */

/* LANES cases of a tile. */
typedef struct {
    const double *x;
    const uint8_t *available;
    int first_lane;
    ptrdiff_t ahead; /* from `x` to the values that come next, to prefetch; or 0 */
} case_vector;

typedef struct {
    const hf_block *block;
    double *x;    /* the tile that the recipes made last */
    int64_t tile; /* its number */
} tile_reader;

static void tile_reader_lay_out(tile_reader *tiles, hf_arena *arena, const hf_block *block) {
    const size_t size = block->storage.n_recipes ? (size_t)block->n_columns * HF_TILE : 0;
    *tiles = (tile_reader){block, hf_take(arena, size, sizeof(double)), -1};
}

static double tile_cost(const hf_block *block) { return block->storage.n_recipes ? 4.0 * block->n_columns : 0; }

#define WIDEN(type)                                                                               \
    for (int64_t i = 0; i < size; i++) out[i] = (double)((const type *restrict)stored)[i] + bias; \
    break

static void widen(int operation, const char *restrict stored, double bias, int64_t size, double *restrict out) {
    switch (operation) {
    case HF_BYTES: WIDEN(int8_t);
    case HF_SHORTS: WIDEN(int16_t);
    case HF_INTS: WIDEN(int32_t);
    case HF_FLOATS: WIDEN(float);
    default: memcpy(out, stored, (size_t)size * sizeof *out);
    }
}

static void gather_rows(const double *matrix, const double *number, int64_t count, double *restrict out) {
    const double *row[HF_TILE];
    int64_t j = 0;
    for (int lane = 0; lane < HF_TILE; lane++) row[lane] = matrix + (int64_t)number[lane] * count;
    for (; j + LANES <= count; j += LANES)
        for (int lane = 0; lane < HF_TILE; lane += LANES) {
            vd square[LANES];
            UNROLLED_FOR(int i = 0; i < LANES; i++) square[i] = v_load(row[lane + i] + j);
            v_transpose(square);
            UNROLLED_FOR(int i = 0; i < LANES; i++) v_store(out + (j + i) * HF_TILE + lane, square[i]);
        }
    for (; j < count; j++)
        for (int lane = 0; lane < HF_TILE; lane++) out[j * HF_TILE + lane] = row[lane][j];
}

INLINE vd operand_value(const hf_operand *operand, const double *x, int64_t j) {
    return operand->column < 0 ? v_set(operand->constant) : v_load(x + (operand->column + j * operand->step) * HF_TILE);
}

#define COMBINE(result)                                                                                           \
    for (int64_t j = 0; j < recipe.count; j++)                                                                    \
        for (int lane = 0; lane < HF_TILE; lane += LANES) {                                                       \
            const vd a = operand_value(&recipe.left, x + lane, j), b = operand_value(&recipe.right, x + lane, j); \
            (void)b;                                                                                              \
            v_store(x + (recipe.column + j) * HF_TILE + lane, result);                                            \
        }                                                                                                         \
    break

static void combine(const hf_recipe recipe, double *x) {
    switch (recipe.operation) {
    case HF_PLUS: COMBINE(a + b);
    case HF_MINUS: COMBINE(a - b);
    case HF_TIMES: COMBINE(a * b);
    case HF_OVER: COMBINE(a / b);
    case HF_LEAST: COMBINE(v_min(a, b));
    case HF_GREATEST: COMBINE(v_max(a, b));
    case HF_EQUAL: COMBINE(v_keep(v_equal(a, b), v_set(1)));
    case HF_LOGARITHM: COMBINE(v_log(a));
    case HF_EXPONENTIAL: COMBINE(v_exp(a));
    default: COMBINE(v_sqrt(a));
    }
}

static void follow_recipes(const hf_block *block, int64_t tile, double *x) {
    const hf_storage *storage = &block->storage;
    const char *stored = (const char *)(block->x + tile * storage->n_stored * HF_TILE);
    for (const hf_recipe *r = storage->recipes; r < storage->recipes + storage->n_recipes; r++) {
        double *out = x + (int64_t)r->column * HF_TILE;
        if (r->operation < HF_MATRIX_ROWS)
            widen(r->operation, stored + r->start, r->left.constant, (int64_t)r->count * HF_TILE, out);
        else if (r->operation == HF_MATRIX_ROWS)
            gather_rows(storage->matrices + r->start, x + (int64_t)r->left.column * HF_TILE, r->count, out);
        else combine(*r, x);
    }
}

/* For a block without recipes. */
INLINE case_vector stored_cases(const hf_block *block, int64_t tile, int first_lane, int64_t tiles_ahead) {
    enum { LARGE_TILE = 2048 }; /* doubles; a whole one ahead would leave the cache before its turn */
    const int64_t size = (int64_t)block->n_columns * HF_TILE;
    const uint8_t *available = block->available ? block->available + tile * block->kernel.n_alternatives : NULL;
    const int64_t reach = size > LARGE_TILE && tiles_ahead ? LARGE_TILE / 2 : tiles_ahead * size;
    const ptrdiff_t ahead = tile + tiles_ahead < block->n_tiles ? reach : 0;
    return (case_vector){block->x + tile * size + first_lane, available, first_lane, ahead};
}

/* What it returns holds until the reader is asked for another tile. */
INLINE case_vector cases_at(tile_reader *tiles, int64_t tile, int first_lane, int64_t tiles_ahead) {
    const hf_block *block = tiles->block;
    if (!block->storage.n_recipes) return stored_cases(block, tile, first_lane, tiles_ahead);
    if (tile != tiles->tile) follow_recipes(block, tiles->tile = tile, tiles->x);
    const uint8_t *available = block->available ? block->available + tile * block->kernel.n_alternatives : NULL;
    return (case_vector){tiles->x + first_lane, available, first_lane, 0};
}

/* One case's columns, HF_TILE apart. */
INLINE const double *case_values(tile_reader *tiles, int64_t at) {
    return cases_at(tiles, at / HF_TILE, (int)(at % HF_TILE), 0).x;
}

static hf_status read_columns(const hf_block *block, int first, int count, double *out) {
    tile_reader tiles = {block, malloc(((size_t)block->n_columns + 1) * HF_TILE * sizeof(double)), -1};
    if (!tiles.x) return HF_NO_MEMORY;
    for (int64_t tile = 0; tile < block->n_tiles; tile++) {
        const double *x = cases_at(&tiles, tile, 0, 0).x + (int64_t)first * HF_TILE;
        for (int64_t j = 0; j < count; j++)
            memcpy(out + (j * block->n_tiles + tile) * HF_TILE, x + j * HF_TILE, HF_TILE * sizeof *x);
    }
    free(tiles.x);
    return HF_OK;
}
