package store

import (
	"context"
	"log/slog"
	"time"

	"github.com/riverqueue/river"
	"github.com/riverqueue/river/rivertype"
)

// JobTimeout bounds one attempt at a job. It is short, since a job whose process
// died is not run again until this long has passed.
const JobTimeout = 10 * time.Second

func (s *Store) openJobs(workers *river.Workers) (err error) {
	config := &river.Config{
		Logger: slog.New(warningsOnly{s.logger.Handler()}), RetryPolicy: retryPolicy{}, MaxAttempts: 10_000,
		JobTimeout: JobTimeout, RescueStuckJobsAfter: JobTimeout + 5*time.Second, CompletedJobRetentionPeriod: 10 * time.Minute,
		FetchPollInterval: 500 * time.Millisecond, PollOnly: true, FetchOnlyKnownKinds: true, SkipUnknownJobCheck: true,
		ReindexerSchedule: river.NeverSchedule(),
	}
	if workers != nil {
		config.Workers, config.Queues = workers, map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 100}}
	}
	s.jobs, err = river.NewClient(s.jobDriver(s.writer), config)
	return err
}

// Enqueue inserts a job, which runs only if the transaction commits. opts may be nil.
func (tx *Tx) Enqueue(job river.JobArgs, opts *river.InsertOpts) error {
	tx.progress()
	_, err := tx.store.jobs.InsertTx(tx.ctx, tx.sql, job, opts)
	return err
}

// Work runs jobs with Options.Workers until ctx ends.
func (s *Store) Work(ctx context.Context) {
	for {
		err := s.jobs.Start(ctx)
		if err == nil {
			break
		}
		if pause(ctx, time.Second) != nil {
			return
		}
		s.logger.Warn("jobs cannot start yet", "cause", err)
	}
	<-ctx.Done()
	// With the database gone, River would keep trying to record how its jobs ended.
	select {
	case <-s.jobs.Stopped():
	case <-time.After(2 * time.Second):
	}
}

// retryPolicy retries within seconds, however often a job has failed: jobs here take access away.
type retryPolicy struct{}

func (retryPolicy) NextRetry(job *rivertype.JobRow) time.Time {
	return time.Now().Add(time.Duration(min(len(job.Errors)+1, 5)) * time.Second)
}

// warningsOnly keeps River's routine messages out of the hub's log.
type warningsOnly struct{ slog.Handler }

func (w warningsOnly) Enabled(ctx context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn && w.Handler.Enabled(ctx, level)
}
