// Makes the calls of a plan with Go's gRPC library, on one connection. ../replay.js has the format.
package main

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"io"
	"log"
	"math/rand"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	_ "google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

type call struct {
	Path      string
	Messages  [][2]int
	After     string
	Metadata  []byte
	TimeoutMs int
}

var plan struct {
	Address, Token, CaFile, DataFile string
	Gzip, Hash                       bool
	Connections, Lanes, RepeatMs     int
	Calls                            []call
}

type outcome struct {
	Code   int    `json:"code"`
	Bytes  int    `json:"bytes"`
	Sha256 string `json:"sha256"`
}

type bytesCodec struct{}

func (bytesCodec) Name() string { return "proto" }

func (bytesCodec) Marshal(message interface{}) ([]byte, error) { return message.([]byte), nil }

func (bytesCodec) Unmarshal(data []byte, into interface{}) error {
	*into.(*[]byte) = data
	return nil
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func connect() *grpc.ClientConn {
	security, options := grpc.WithInsecure(), []grpc.CallOption{grpc.ForceCodec(bytesCodec{})}
	if plan.CaFile != "" {
		trusted, err := credentials.NewClientTLSFromFile(plan.CaFile, "localhost")
		check(err)
		security = grpc.WithTransportCredentials(trusted)
	}
	if plan.Gzip {
		options = append(options, grpc.UseCompressor("gzip"))
	}
	connection, err := grpc.Dial(plan.Address, security, grpc.WithDefaultCallOptions(options...))
	check(err)
	return connection
}

func perform(connection *grpc.ClientConn, data []byte, one call, release chan bool) (result outcome) {
	authorized := metadata.AppendToOutgoingContext(context.Background(), "authorization", "Bearer "+plan.Token)
	if one.Metadata != nil {
		const header = "build.bazel.remote.execution.v2.requestmetadata-bin"
		authorized = metadata.AppendToOutgoingContext(authorized, header, string(one.Metadata))
	}
	ctx, cancel := context.WithTimeout(authorized, time.Duration(one.TimeoutMs)*time.Millisecond)
	defer cancel()
	kind := &grpc.StreamDesc{ServerStreams: true, ClientStreams: one.After != "" || len(one.Messages) > 1}
	stream, err := connection.NewStream(ctx, kind, one.Path)
	if err == nil {
		for at, span := range one.Messages {
			if one.After == "hold" && at == len(one.Messages)-1 {
				<-release
			}
			stream.SendMsg(data[span[0]:span[1]])
		}
		if one.After == "cancel" {
			time.Sleep(3 * time.Millisecond)
			cancel()
		} else if one.After != "wait" {
			stream.CloseSend()
		}
	}
	sum := sha256.New()
	for err == nil {
		var response []byte
		if err = stream.RecvMsg(&response); plan.Hash {
			sum.Write(response)
		}
		result.Bytes += len(response)
	}
	if err != io.EOF {
		result.Code = int(status.Code(err))
	}
	result.Sha256 = hex.EncodeToString(sum.Sum(nil))
	return
}

func main() {
	text, err := os.ReadFile(os.Args[1])
	check(err)
	check(json.Unmarshal(text, &plan))
	data, err := os.ReadFile(plan.DataFile)
	check(err)
	connections, release := make([]*grpc.ClientConn, plan.Connections), make(chan bool)
	for at := range connections {
		connections[at] = connect()
	}
	outcomes := make([]outcome, len(plan.Calls))
	var lanes, held sync.WaitGroup
	var next, failed int64
	start := time.Now()
	until := start.Add(time.Duration(plan.RepeatMs) * time.Millisecond)
	for lane := 0; lane < plan.Lanes; lane++ {
		connection := connections[lane%len(connections)]
		lanes.Add(1)
		go func() {
			defer lanes.Done()
			for plan.RepeatMs > 0 && time.Now().Before(until) {
				atomic.AddInt64(&next, 1)
				if perform(connection, data, plan.Calls[rand.Intn(len(plan.Calls))], nil).Code != 0 {
					atomic.AddInt64(&failed, 1)
				}
			}
			for plan.RepeatMs == 0 {
				at := int(atomic.AddInt64(&next, 1)) - 1
				if at >= len(plan.Calls) {
					return
				}
				run := func() { outcomes[at] = perform(connection, data, plan.Calls[at], release) }
				if plan.Calls[at].After != "hold" {
					run()
					continue
				}
				held.Add(1)
				go func() { run(); held.Done() }()
			}
		}()
	}
	lanes.Wait()
	count := int64(len(plan.Calls))
	if plan.RepeatMs > 0 {
		count, outcomes = next, nil
	}
	perSecond := float64(count) / time.Since(start).Seconds()
	os.Stdout.WriteString("holding\n")
	bufio.NewReader(os.Stdin).ReadString('\n')
	close(release)
	held.Wait()
	report := map[string]interface{}{"perSecond": perSecond, "failed": failed, "outcomes": outcomes}
	check(json.NewEncoder(os.Stdout).Encode(report))
}
