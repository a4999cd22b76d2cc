/* Second derivatives under the default rule. Write z_j(s) = z_j - s / theta_j. A change of the inputs moves it by
   (p_j + q_j s) / theta_j, with p = dV - z dtheta and q = dtheta / theta. The Hessian in (p, q) is the covariance of
   the integrand's scores plus the mean of its second derivatives, so it is made of moments of pairs of hazards. */

/* The place of an entry in a lower triangle. */
INLINE int hev_entry(int row, int column) { return (row * (row + 1) >> 1) + column; }

/* Small choice sets: the lower triangle, in (V, theta). Only distinct pairs are integrated, since in (p, q) each
   diagonal entry follows from its row or column. `inverse` comes from hev_gradient. */
INLINE void hev_store_hessian(const hev_plan *plan, const int by_case, const int n, const hev_cases *c, vd inverse,
                              vd *restrict hessian) {
    vd rate[HEV_MOST_DENSE];
    for (int j = 0; j < n; j++) rate[j] = HEV_AT(plan->rate, j);
    const vd *z = c->z, *neg_score_p = c->neg_score_p, *pair = c->moments + 3 * n;
    vd pp[HEV_MOST_DENSE], pq[HEV_MOST_DENSE], qq[HEV_MOST_DENSE], mean_bs[HEV_MOST_DENSE];
    for (int j = 0; j < n; j++) {
        const vd *mean_j = c->moments + 3 * j, own_j = c->own[j] * rate[j], weight = c->hazard[j] * rate[j] * inverse;
        mean_bs[j] = c->neg_score_q[j] - c->own[j];
        pp[j] = v_zero(), pq[j] = -neg_score_p[j], qq[j] = v_zero();
        for (int k = 0; k < j; k++, pair += 3) {
            const vd *mean_k = c->moments + 3 * k, own_k = c->own[k] * rate[k];
            const vd both = weight * (c->hazard[k] * rate[k]);
            vd product[3];
            for (int m = 0; m < 3; m++) product[m] = both * pair[m] - own_j * mean_k[m] - own_k * mean_j[m];
            const vd pj_pk = product[0] - neg_score_p[j] * neg_score_p[k], qj_qk = product[2] - mean_bs[j] * mean_bs[k];
            const vd pj_qk = product[1] - neg_score_p[j] * mean_bs[k], pk_qj = product[1] - neg_score_p[k] * mean_bs[j];
            pp[j] -= pj_pk, pp[k] -= pj_pk, pq[k] -= pj_qk, pq[j] -= pk_qj, qq[j] -= qj_qk, qq[k] -= qj_qk;
            const vd vj_thetak = rate[k] * pj_qk - z[k] * pj_pk;
            hessian[hev_entry(j, k)] = pj_pk;
            hessian[hev_entry(n + k, j)] = vj_thetak;
            hessian[hev_entry(n + j, k)] = rate[j] * pk_qj - z[j] * pj_pk;
            hessian[hev_entry(n + j, n + k)] = rate[j] * (rate[k] * qj_qk - z[k] * pk_qj) - z[j] * vj_thetak;
        }
    }
    for (int j = 0; j < n; j++) {
        const vd cross = rate[j] * (pq[j] + neg_score_p[j]), v_theta = cross - z[j] * pp[j];
        hessian[hev_entry(j, j)] = pp[j];
        hessian[hev_entry(n + j, j)] = v_theta;
        hessian[hev_entry(n + j, n + j)] = rate[j] * rate[j] * (qq[j] + c->neg_score_q[j]) - z[j] * (v_theta + cross);
    }
}

/* Most coefficients move few inputs, so the columns of those that stay are skipped. */
INLINE void hev_multiply_hessian(const int n, const vd *hessian, const vd *direction, vd *out) {
    vd sum[2 * HEV_MOST_DENSE];
    HEV_UNROLL
    for (int row = 0; row < 2 * n; row++) sum[row] = v_zero();
    HEV_UNROLL
    for (int column = 0; column < 2 * n; column++) {
        const vd along = direction[column];
        if (!m_any(m_not(v_equal(along, v_zero())))) continue;
        HEV_UNROLL
        for (int row = 0; row < 2 * n; row++)
            sum[row] += along * hessian[row > column ? hev_entry(row, column) : hev_entry(column, row)];
    }
    HEV_UNROLL
    for (int row = 0; row < 2 * n; row++) out[row] = sum[row];
}

/* Large choice sets: the product comes straight from the nodes. The masses sum to 1, `score` holds a vector for each
   node, and `sums` is as large as the moments. */
INLINE void hev_curvature_at_nodes(const hev_plan *plan, const int by_case, int n, const hev_cases *c, vm has_rivals,
                                   vd *score, vd *sums, const vd *direction, vd *out) {
    const int64_t n_nodes = plan->n_nodes;
    vd own_q = v_zero(), mean = v_zero(), with_level = v_zero();
    v_clear(score, n_nodes);
    for (int j = 0; j < n; j++) {
        const vd weight = c->hazard[j] * HEV_AT(plan->rate, j), q = direction[n + j] * HEV_AT(plan->rate, j);
        const vd first = weight * (direction[j] - c->z[j] * direction[n + j]), second = weight * q;
        own_q += c->own[j] * HEV_AT(plan->rate, j) * q;
        if (!m_any(m_not(v_equal(v_abs(first) + v_abs(second), v_zero())))) continue;
        for (int node = 0; node < n_nodes; node++)
            score[node] += (first + second * HEV_AT(plan->level, node)) * HEV_AT(plan->decay, j * n_nodes + node);
    }
    for (int node = 0; node < n_nodes; node++)
        mean += c->mass[node] * (score[node] -= own_q * HEV_AT(plan->level, node));
    for (int node = 0; node < n_nodes; node++) {
        score[node] = c->mass[node] * (score[node] - mean);
        with_level += score[node] * HEV_AT(plan->level, node);
    }
    hev_moments(plan, by_case, n, 2, score, sums);
    for (int j = 0; j < n; j++) {
        const vd rate = HEV_AT(plan->rate, j);
        const vd *means = c->moments + 3 * j;
        const vd p = direction[j] - c->z[j] * direction[n + j], q = direction[n + j] * rate;
        const vd in_p = rate * (c->hazard[j] * sums[3 * j] - means[0] * p - means[1] * q);
        const vd in_q = rate * (c->hazard[j] * sums[3 * j + 1] - c->own[j] * with_level - means[1] * p - means[2] * q);
        const vd second_order =
            c->neg_score_p[j] * (p - c->z[j] * direction[n + j]) + (2.0 * c->neg_score_q[j] - c->own[j]) * q;
        out[j] = v_keep(has_rivals, in_p + c->neg_score_p[j] * q);
        out[n + j] = v_keep(has_rivals, rate * (in_q + second_order) - c->z[j] * in_p);
    }
}
