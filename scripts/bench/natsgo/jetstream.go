package main

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"log"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// prepareStream makes a stream on the sender's server, and a durable consumer through the receiver's.
// What it returns publishes for a while, and gives the count once all of it has been read.
func prepareStream(sender, receiver *nats.Conn, size, inFlight int) func(time.Duration) int64 {
	publisher, ctx := must(jetstream.New(sender)), context.Background()
	config := jetstream.StreamConfig{Name: "bench", Subjects: []string{subject}, Storage: jetstream.FileStorage,
		Placement: &jetstream.Placement{Tags: []string{"A"}}}
	// The servers first have to elect a leader.
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		attempt, cancel := context.WithTimeout(ctx, time.Second)
		_, err := publisher.CreateStream(attempt, config)
		cancel()
		if err == nil {
			break
		} else if time.Now().After(deadline) {
			log.Fatal(err)
		}
	}
	consumer := must(must(jetstream.New(receiver)).CreateConsumer(ctx, "bench",
		jetstream.ConsumerConfig{Durable: "bench", AckPolicy: jetstream.AckExplicitPolicy}))
	var received atomic.Int64
	must(consumer.Consume(func(m jetstream.Msg) {
		if int64(binary.BigEndian.Uint64(m.Data())) != received.Load() {
			log.Fatalf("message %d did not come next", received.Load())
		}
		check(m.Ack())
		received.Add(1)
	}))

	wait := func(receipt jetstream.PubAckFuture) {
		select {
		case <-receipt.Ok():
		case err := <-receipt.Err():
			log.Fatal(err)
		}
	}
	return func(length time.Duration) int64 {
		payload, receipts, sent := make([]byte, size), make(chan jetstream.PubAckFuture, inFlight), int64(0)
		must(rand.Read(payload))
		for end := time.Now().Add(length); time.Now().Before(end); sent++ {
			binary.BigEndian.PutUint64(payload, uint64(sent))
			receipts <- must(publisher.PublishAsync(subject, payload))
			if len(receipts) == inFlight {
				wait(<-receipts)
			}
		}
		for len(receipts) > 0 {
			wait(<-receipts)
		}
		for received.Load() < sent {
			time.Sleep(100 * time.Microsecond)
		}
		return sent
	}
}
