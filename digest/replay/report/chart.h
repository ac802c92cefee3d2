/* Charts as HTML or inline SVG, and text made safe for a page. Colours come from the page's
 * classes. */
#ifndef REPLAY_CHART_H
#define REPLAY_CHART_H

#include <stdio.h>

#include "digest/replay/report/summary.h"

/* Prints any bytes as text, fit for an element or a quoted attribute. */
void html_text(const char *text, FILE *out);

enum { MAX_SERIES = 8, MAX_MARKS = 16 };

typedef struct bar {
    phrase name;
    double value;
    phrase note; /* after the value */
    unsigned colour;
} bar;

/* Bars lie on their sides, and start at zero. They are HTML, whose text a phone does not shrink. */
void chart_bars(const char *title, const bar *bars, size_t count, FILE *out);

typedef struct point {
    double x;
    double y;
} point;

typedef struct series {
    phrase name;
    unsigned colour;
    cd_buf points; /* by x; with none, the series is a dashed line at `level` */
    double level;
} series;

typedef struct axis {
    const char *title;
    bool logarithmic; /* points at or below zero are left out */
    bool from_zero;
    bool whole; /* ticks only at whole numbers */
    const char *unit;
} axis;

/* A named place on the x axis, such as where a file starts. */
typedef struct mark {
    double x;
    const char *name;
} mark;

typedef struct line_chart {
    const char *title;
    axis x;
    axis y;
    bool stepped; /* each y holds from the x before it, or from 0, up to its own */
    series series[MAX_SERIES];
    size_t series_count;
    mark marks[MAX_MARKS];
    size_t mark_count;
} line_chart;

/* NULL if the chart is full. */
series *chart_add_series(line_chart *chart, phrase name, unsigned colour);
/* Keeps the points in order. Accepts NULL. */
void series_add(series *s, double x, double y);

/* Prints the chart and frees its series. */
void chart_lines(line_chart *chart, FILE *out);

#endif
