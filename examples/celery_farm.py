"""Run a batch on Celery. Each message holds only the output folder and a task's number.

export CELERY_BROKER_URL=redis://head/0 CELERY_RESULT_BACKEND=redis://head/0
celery --app celery_farm worker              # on each machine, in this folder
python celery_farm.py footage/ /mnt/out      # anywhere; either may be s3://…
"""

import sys

from celery import Celery, group

import jndenc

app = Celery("celery_farm")
app.conf.update(
    # A task whose worker dies goes back on the queue. That it may then run twice does no harm.
    task_acks_late=True,
    task_reject_on_worker_lost=True,
    worker_prefetch_multiplier=1,
)


@app.task(name="jndenc.work", autoretry_for=[jndenc.JndencError], max_retries=2, retry_backoff=True)
def work(out, number):
    jndenc.run_task(out, number)


if __name__ == "__main__":
    source, out = sys.argv[1:]
    plan = jndenc.plan_batch(source, out, jndenc.Encoder(crf=24))
    tasks = group(work.s(str(plan.output), number) for number in range(plan.tasks))
    if plan.tasks:
        # A task that fails leaves its error for the join, which still finishes the other files.
        tasks.delay().get(propagate=False)
    result = jndenc.join_batch(out)
    print(*plan.warnings, *result.warnings, *result.errors, f"See {result.report}", sep="\n")
    sys.exit(bool(result.errors))
